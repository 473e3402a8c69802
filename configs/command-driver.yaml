# Your own executable starts and stops the instances, wherever they live.
#   vnfctl lab configs/command-driver.yaml --topology linear,3
version: 1
functions:
  proxy: {capacity_mbps: 100, resources: {cpu: 2}}
sites:
  - switch: 2
    resources: {cpu: 8}
    driver: command
    command: [./example-driver.py]   # beside this file
    timeout_s: 60
policies:
  - name: to-h3
    match: {dst: 10.0.0.3}
    chain: [proxy]
    symmetric: true
