# Alert rules for Prometheus. They expect the controllers in a job called `vnf`.
groups:
  - name: ryu-vnf-app
    rules:
      - alert: VnfControllerDown
        expr: up{job="vnf"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Without a leader, no new flow starts."
      - alert: VnfNoneReady
        expr: max by (job) (vnf_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller takes new flows. See `vnfctl status`.
      - alert: VnfTrafficDropped
        expr: vnf_alarms_by_kind{kind=~"dropped|undelivered|loss"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Traffic is lost. `vnfctl status` has the cause in its `{{ $labels.kind }}` alarms."
      - alert: VnfFunctionBypassed
        expr: vnf_alarms_by_kind{kind="bypass"} > 0
        labels: {severity: critical}
        annotations:
          summary: Traffic skips a function that cannot be reached. `vnfctl flows` says which.
      - alert: VnfSwitchDown
        expr: vnf_switch_connected * on (instance, switch) group_left (name) vnf_switch_info == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Switch {{ $labels.name }} is not connected."
      - alert: VnfConnectionsCut
        expr: increase(vnf_clients_cut_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Connections were cut. The events of kind `cut` say whose, and why.
      - alert: VnfLinkNearlyFull
        expr: vnf_link_load_bits_per_second > 0.9 * vnf_link_capacity_bits_per_second
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The link at port {{ $labels.port }} of switch {{ $labels.switch }} is over 90% full."
      - alert: VnfInstanceOverloaded
        expr: vnf_instance_load_bits_per_second > vnf_instance_capacity_bits_per_second
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Instance {{ $labels.id }} carries more than its capacity."
      - alert: VnfAlarm
        expr: vnf_alarms_by_kind{kind!~"dropped|undelivered|loss|bypass|switch-down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "There is a `{{ $labels.kind }}` alarm. See `vnfctl status`."
