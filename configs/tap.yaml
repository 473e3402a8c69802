# Any program can be a function. Here tcpdump gets a copy of each packet, and so cannot slow the flow.
#   vnfctl lab configs/tap.yaml --topology linear,3
# Then: h1 ping -c 5 h3
#       sh tcpdump -nr /run/ryu-vnf-app/lab/state/instances/*/seen.pcap0
version: 1
functions:
  recorder:
    tap: true
    run:
      kind: command
      # Two files of 10 MB, used in turn.
      argv: [tcpdump, -i, "{in}", -Z, root, -U, -w, seen.pcap, -C, "10", -W, "2"]
sites:
  - {switch: 2}
policies:
  - name: record
    match: {dst: 10.0.0.3}
    chain: [recorder]
    symmetric: true
