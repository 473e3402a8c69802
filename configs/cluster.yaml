# One of several controllers, which take over from each other. docs/recipes/three-machines.md sets one up.
# Give each the same file, but for `url`. In the emulated lab, one runs alone:
#   vnfctl lab configs/cluster.yaml --topology linear,3
version: 1
state_dir: /var/lib/ryu-vnf-app   # what is there from before the cluster is taken over
cluster:
  name: lab
  etcd: ["https://192.0.2.11:2379", "https://192.0.2.12:2379", "https://192.0.2.13:2379"]
  ca: ca.crt
  user: vnf
  password_file: etcd.password
  url: http://192.0.2.11:8780     # a standby sends operators to the leader's
api: {listen: 0.0.0.0, token: replace-this-with-a-secret}
functions:
  fw: {run: {kind: firewall, rules: [{action: drop, proto: tcp, dst_port: 23}]}}
sites:
  # Each names its host, so that every controller means the same machine.
  - {switch: 1, host: root@192.0.2.11, ssh: &access {vnfctl: [/opt/ryu-vnf-app/.venv/bin/vnfctl]}}
  - {switch: 2, host: root@192.0.2.12, ssh: *access}
  - {switch: 3, host: root@192.0.2.13, ssh: *access}
policies:
  - name: from-h1
    match: {src: 10.0.0.1}
    chain: [fw]
    symmetric: true
