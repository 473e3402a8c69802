# An appliance that changes the source address says so, or the switches would not know its output.
#   vnfctl lab configs/nat-appliance.yaml --topology linear,3
version: 1
functions:
  nat: {stateful: true}
  ids: {}
appliances:
  - {id: nat-a, function: nat, switch: 2, ports: [10, 11], rewrites: {src: 10.0.9.1}}
  - {id: ids-a, function: ids, switch: 3, ports: [10, 11]}
policies:
  - name: outbound
    match: {src: 10.0.0.1, dst: 10.0.0.3}
    chain: [nat, ids]
    symmetric: true
