# Version 1 as released. Never edit: this file must open forever.
version: 1
objective: {setup: 1, links: 1, delay: 0, detour: 0, unserved: 1000}
nodes:
  - {id: a, resources: {cpu: 16}, label: Zürich, latitude: 47.37, longitude: 8.54}
  - {id: b, max_rules: 100}
links:
  - {a: a, b: b, cost: 1, delay_ms: 0.4, bandwidth_mbps: 1000}
functions:
  fw:
    cost: 1
    resources: {cpu: 4}
    capacity_mbps: 900
    max_flows: 50
    delay_ms: 0.05
    max_instances: 10
    sites: [a]
    at: {a: {cost: 3}}
demands:
  - id: d1
    src: a
    dst: b
    chain: [fw]
    rate_mbps: 10
    reply_mbps: 1
    max_delay_ms: 5
    ordered: true
    path: [a, b]
    pinned: false
    splittable: false
    best_effort: false
    distinct: false
    rules: 1
  - {id: d2, src: b, dst: a, chain: [fw], max_delay_ms: 0.1}
