# The clients behind a router are spread over stateful firewalls. In the lab, h1 can play the router:
#   vnfctl lab configs/clients.yaml --topology linear,3
# Then: h1 for n in 1 2 3; do ip address add 172.16.0.$n/32 dev lo; done
#       h3 ip route add 172.16.0.0/16 via 10.0.0.1
#       h1 for n in 1 2 3; do ping -c 3 -I 172.16.0.$n 10.0.0.3; done
#       sh vnfctl flows
version: 1
switches:
  - switch: 1
    ports:
      - {port: 1, role: uplink}
functions:
  fw:
    capacity_mbps: 100   # without it, one instance takes all
    run: {kind: stateful-firewall}
sites:
  - {switch: 2}
policies:
  - name: office
    match: {src: 172.16.0.0/16}
    chain: [fw]
    symmetric: true
    initial_mbps: 40     # a client never moves, so it is placed with what it may come to send
