# Version 1 as released. Never edit: this file must open forever.
version: 1
state_dir: state
optimizer:
  algorithm: auto
  period_s: 5
  time_limit_s: 1
  objective: {setup: 100, links: 1}
  move_cost: 2
  start_cost: 10
  headroom: 0.1
  seed: 3
  front_weights: {delay: 1, cpu: 2}
functions:
  fw:
    capacity_mbps: 100
    resources: {cpu: 1}
    run:
      kind: firewall
      rules: [{proto: tcp, dst_port: [23, 8000-8099], action: drop}]
      default: accept
  ids: {capacity_mbps: 50, cost: 2, tap: true, probe: false, run: {kind: counter}}
  nat: {drain_timeout_s: 60, run: {kind: nat, addresses: [192.0.2.1, 192.0.2.2]}}
  guard: {run: {kind: stateful-firewall}}
  shaper: {run: {kind: limiter, rate_mbps: 20}}
  dpi: {stateful: true, run: {kind: command, argv: [./dpi, --inline]}}
appliances:
  - {id: fw-a, function: fw, switch: 2, ports: [10, 11], drain: false}
  - {id: fw-b, function: fw, switch: br-edge, ports: [eth1, eth2]}
sites:
  - {switch: 3, resources: {cpu: 8}, driver: netns}
  - {switch: 0x1f, driver: command, command: [bin/driver], functions: [dpi], timeout_s: 10}
policies:
  - name: web
    match: {src: 10.0.0.0/24, dst: 10.0.1.5/32, proto: tcp, dst_port: 80}
    chain: [fw, ids]
    symmetric: true
    on_failure: drop
    max_delay_ms: 20
  - name: guests
    match: {src: "2001:db8::/32", ingress: {switch: 1, port: 4}}
    chain: [shaper]
    on_failure: bypass
switches:
  - {switch: 1, table: 0, max_rules: 2000, ports: [{port: 9, role: uplink, mbps: 1000}]}
labels: {kind: vlan, range: [2000, 3000]}
openflow:
  port: 6653
  tls: {key: tls/key.pem, certificate: tls/cert.pem, ca: /etc/ca.pem}
  allowed_switches: [1, 2, 3, 0x1f]
api: {listen: 127.0.0.1, port: 8780}
timers: {stats_s: 1, flow_idle_s: 30}
limits: {hosts: 1000}
