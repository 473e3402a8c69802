# Six cities, of which four can host functions. day.csv has a day of their traffic:
#   vnfctl replay examples/day.yaml --traffic examples/day.csv --chain fw,ids
version: 1
objective: {setup: 100, links: 1, traffic: 0.25}
nodes:
  - {id: london, latitude: 51.51, longitude: -0.13, resources: {cpu: 16}}
  - {id: paris, latitude: 48.86, longitude: 2.35, resources: {cpu: 16}}
  - {id: amsterdam, latitude: 52.37, longitude: 4.90}
  - {id: frankfurt, latitude: 50.11, longitude: 8.68, resources: {cpu: 16}}
  - {id: zurich, latitude: 47.38, longitude: 8.54}
  - {id: milan, latitude: 45.46, longitude: 9.19, resources: {cpu: 16}}
links:
  - {a: london, b: paris, delay_ms: 2.6, bandwidth_mbps: 300}
  - {a: london, b: amsterdam, delay_ms: 2.7, bandwidth_mbps: 300}
  - {a: amsterdam, b: frankfurt, delay_ms: 2.7, bandwidth_mbps: 300}
  - {a: paris, b: frankfurt, delay_ms: 3.6, bandwidth_mbps: 300}
  - {a: paris, b: zurich, delay_ms: 3.7, bandwidth_mbps: 200}
  - {a: paris, b: milan, delay_ms: 4.8, bandwidth_mbps: 200}
  - {a: frankfurt, b: zurich, delay_ms: 2.3, bandwidth_mbps: 200}
  - {a: zurich, b: milan, delay_ms: 1.6, bandwidth_mbps: 200}
functions:
  fw: {capacity_mbps: 100, delay_ms: 0.2, resources: {cpu: 2}}
  ids: {capacity_mbps: 100, delay_ms: 0.8, resources: {cpu: 4}}
