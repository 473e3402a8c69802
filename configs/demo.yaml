# What `vnfctl demo` runs. To explore it by hand:
#   vnfctl lab configs/demo.yaml --topology internetmci
version: 1
# With two flows, straight routes matter more than few moves.
optimizer: {period_s: 2, move_cost: 0.1, state_cost: 0.1}
functions:
  firewall:
    capacity_mbps: 25
    resources: {cpu: 1}
    run:
      kind: stateful-firewall
      rules:
        - {action: drop, proto: tcp, dst_port: 23}
  counter:
    capacity_mbps: 100
    resources: {cpu: 1}
    run: {kind: counter}
  limiter:
    capacity_mbps: 100
    resources: {cpu: 1}
    run: {kind: limiter, rate_mbps: 100}
sites:
  - {switch: 4, resources: {cpu: 2}}    # Dallas
  - {switch: 9, resources: {cpu: 2}}    # West Orange
  - {switch: 15, resources: {cpu: 2}}   # Denver
  - {switch: 17, resources: {cpu: 2}}   # Willow Springs
policies:
  - name: west-to-east
    match: {src: 10.0.0.12/31, dst: 10.0.0.6}   # Seattle and San Francisco, to New York
    chain: [firewall, counter, limiter]
    symmetric: true
