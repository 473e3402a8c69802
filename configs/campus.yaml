# A campus with a default deny. In the lab, h1 is a student, h2 is staff and h3 a server:
#   vnfctl lab configs/campus.yaml --topology linear,3
# Then: h2 ping -c 3 h3
#       h1 ping -c 3 h3      (denied)
#       sh vnfctl policy
version: 1
groups:
  students: [10.0.0.1, 10.10.0.0/16, "2001:db8:10::/48"]
  staff: [10.0.0.2, 10.20.0.0/16, "2001:db8:20::/48"]
  servers: [10.0.0.3, 10.40.0.0/16, "2001:db8:40::/48"]
  records: [10.40.9.0/24, "2001:db8:40:9::/64"]   # the servers that have the students' files
switches:
  - switch: 1
    ports:
      - {port: 1, vlans: [0, 30]}   # a lecture hall: untagged, or the guests' VLAN
functions:
  fw:
    run:
      kind: stateful-firewall
      rules:
        - {action: drop, src: students, dst: records}
sites:
  - {switch: 2}
policies:
  - name: guests
    match: {vlan: 30, dst: [students, staff, servers]}
    action: drop
  - name: guests-among-themselves
    match: {vlan: 30}
    chain: []
  - name: dhcp-requests
    match: {dst: [255.255.255.255, servers], proto: udp, src_port: 68, dst_port: 67}
    chain: []
  - name: dhcp-answers
    match: {src: servers, proto: udp, src_port: 67, dst_port: 68}
    chain: []
  - name: names
    match: {src: [students, staff], dst: servers, proto: [tcp, udp], dst_port: 53}
    chain: [fw]
    symmetric: true
  - name: staff
    match: {src: staff, dst: [servers, students]}
    chain: [fw]
    symmetric: true
  - name: web
    match: {src: students, dst: servers, proto: tcp, dst_port: [80, 443]}
    chain: [fw]
    symmetric: true
  - name: rest
    match: {}
    action: drop
