# The controller starts and stops the instances itself, as network namespaces.
#   vnfctl lab configs/netns.yaml --topology ring,4
version: 1
functions:
  fw:
    capacity_mbps: 200
    resources: {cpu: 1}
    run:
      kind: firewall
      default: drop
      rules:
        - {action: accept, proto: icmp}
        - {action: accept, proto: tcp, dst_port: [80, 443, 5201]}
  limit:
    resources: {cpu: 1}
    run: {kind: limiter, rate_mbps: 20}
sites:
  - {switch: 2, resources: {cpu: 4}}
  - {switch: 4, resources: {cpu: 4}}
policies:
  - name: to-h3
    match: {dst: 10.0.0.3}
    chain: [fw, limit]
    symmetric: true
