# Instances that already exist, wired to switch ports. The lab wires stand-ins for them.
#   vnfctl lab configs/appliances.yaml --topology ring,4
version: 1
functions:
  fw: {capacity_mbps: 100}
  ids: {capacity_mbps: 50, cost: 2}
appliances:
  - {id: fw-a, function: fw, switch: 2, ports: [10, 11]}   # requests enter at 10 and leave at 11
  - {id: fw-b, function: fw, switch: 4, ports: [10, 11]}
  - {id: ids-a, function: ids, switch: s3, ports: [s3-eth12]}   # one port, and names as the switch gives them
policies:
  - name: web
    match: {dst: 10.0.0.3, proto: tcp, dst_port: [80, 8000-8099]}
    chain: [fw, ids]
    symmetric: true
  - name: the-rest
    match: {dst: 10.0.0.3}
    chain: [fw]
    on_failure: bypass
