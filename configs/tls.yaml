# Only switches with a certificate from your authority, and a listed datapath id, are served.
# docs/recipes/real-switches.md shows how to make the files.
version: 1
openflow:
  port: 6653
  tls:
    key: /etc/ryu-vnf-app/controller.key
    certificate: /etc/ryu-vnf-app/controller.crt
    ca: /etc/ryu-vnf-app/ca.crt
  allowed_switches: [0x1, 0x2, 0x3]
functions:
  fw: {capacity_mbps: 900}
appliances:
  - {id: fw-a, function: fw, switch: 0x2, ports: [10, 11]}
policies:
  - name: to-the-server
    match: {dst: 10.0.0.3}
    chain: [fw]
    symmetric: true
