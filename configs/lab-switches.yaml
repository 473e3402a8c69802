# A lab of switches that can do less than Open vSwitch. docs/recipes/real-switches.md walks through it.
version: 1
state_dir: /var/lib/ryu-vnf-app
labels: {kind: vlan, range: [3000, 3999]}   # keep the lab's own VLANs out of this range
switches:
  # The controller asks each switch what it can do. These entries override the answers.
  - switch: 0x00016c3be5000001
    table: 100
    groups: false
    meters: false
    max_rules: 1500
    ports:
      - {port: 24, role: unmanaged}   # the management network
  - switch: 0x00016c3be5000002
    port_masks: false
    ports:
      - {port: 48, role: uplink, mbps: 1000}
  - switch: 0x00016c3be5000003
    managed: false   # another project's
functions:
  fw: {capacity_mbps: 900, stateful: true}
  ids:
    capacity_mbps: 300
    resources: {cpu: 2}
    tap: true
    run: {kind: counter}
appliances:
  - {id: fw-a, function: fw, switch: 0x00016c3be5000001, ports: [11, 12]}
  - {id: fw-b, function: fw, switch: 0x00016c3be5000002, ports: [11, 12]}
sites:
  - {switch: br-vnf, resources: {cpu: 8}}   # Open vSwitch on the controller's machine
policies:
  - name: students
    match: {src: 10.20.0.0/16}
    chain: [fw, ids]
    symmetric: true
