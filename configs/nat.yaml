# A stateful firewall and a source NAT. h3 sees its clients as one of the NAT's addresses.
#   vnfctl lab configs/nat.yaml --topology ring,4
version: 1
functions:
  fw:
    capacity_mbps: 100
    run: {kind: stateful-firewall}
  nat:
    capacity_mbps: 100
    # The two policies part after the NAT, so they never share one of these.
    run: {kind: nat, addresses: [10.0.9.1, 10.0.9.2, 10.0.9.3, 10.0.9.4]}
  audit:
    run: {kind: counter}
sites:
  - {switch: 2}
  - {switch: 4}
policies:
  - name: guests
    match: {src: 10.0.0.1, dst: 10.0.0.3}
    chain: [fw, nat, audit]
    symmetric: true
  - name: staff
    match: {src: 10.0.0.2, dst: 10.0.0.3}
    chain: [fw, nat]
    symmetric: true
