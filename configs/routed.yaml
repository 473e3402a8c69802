# Firewalls that are IP routers, such as pfSense, VyOS or plain Linux. The lab wires Linux routers for them.
#   vnfctl lab configs/routed.yaml --topology ring,4
# Then: h1 ping -c 3 h3      (the TTL of the answers is one less than 64)
version: 1
functions:
  fw: {stateful: true, capacity_mbps: 100}
appliances:
  - id: fw-a             # two legs: requests enter at port 10, and are routed out of 11
    function: fw
    switch: 2
    ports: [10, 11]
    routed: {address: [192.0.2.2, 192.0.2.6], check: ping}
  - id: fw-b             # one leg, checked by ARP
    function: fw
    switch: 4
    ports: [10]
    routed: {address: 192.0.2.10}
policies:
  - name: servers
    match: {src: 10.0.0.0/30, dst: 10.0.0.3}
    chain: [fw]
    symmetric: true
