# Sites on two other machines, each with its own Open vSwitch. docs/recipes/three-machines.md sets them up.
# In the emulated lab, all sites run on its own machine:
#   vnfctl lab configs/ssh-sites.yaml --topology linear,3
version: 1
state_dir: /var/lib/ryu-vnf-app
functions:
  fw:
    capacity_mbps: 500
    resources: {cpu: 1}
    run: {kind: firewall, rules: [{action: drop, proto: tcp, dst_port: 23}]}
sites:
  - switch: 2
    resources: {cpu: 4}
    host: root@192.0.2.12
    ssh: &access
      key: site.key              # beside this file
      known_hosts: known_hosts   # a host whose key is not in it is refused
      vnfctl: [/opt/ryu-vnf-app/.venv/bin/vnfctl]
  - {switch: 3, resources: {cpu: 4}, host: root@192.0.2.13, ssh: *access}
policies:
  - name: from-h1
    match: {src: 10.0.0.1}
    chain: [fw]
    symmetric: true
