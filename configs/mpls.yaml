# MPLS labels, for networks whose VLAN ids are taken. Trunks need an MTU of 4 more than the hosts'.
#   vnfctl lab configs/mpls.yaml --topology ring,4
version: 1
labels: {kind: mpls, range: [10000, 19999]}
functions:
  count:
    run: {kind: counter}
sites:
  - {switch: 2}
policies:
  - name: to-h3
    match: {dst: 10.0.0.3}
    chain: [count]
    symmetric: true
