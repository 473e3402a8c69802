functions:
  fw: {cost: 1, capacity_mbps: 2000, delay_ms: 0.05, resources: {cpu: 2}}
  ids: {cost: 2.5, capacity_mbps: 1500, delay_ms: 0.1, resources: {cpu: 4}}
