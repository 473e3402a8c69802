# A port leads to a router, so that policies on outside addresses work. In the lab, h3 can play the router:
#   vnfctl lab configs/uplink.yaml --topology linear,3
# Then: h3 ip address add 198.51.100.7/32 dev lo
#       h1 ip route add default via 10.0.0.3
#       h1 ping -c 3 198.51.100.7
version: 1
switches:
  - switch: 3
    ports:
      - {port: 1, role: uplink}
functions:
  fw:
    run: {kind: stateful-firewall}
sites:
  - {switch: 2}
policies:
  - name: inside
    match: {src: 10.0.0.0/8, dst: 10.0.0.0/8}
    chain: []   # exempt from the next policy
  - name: outbound
    match: {src: 10.0.0.0/8}
    chain: [fw]
    symmetric: true
