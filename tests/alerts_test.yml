# For `promtool test rules`: all is well for three hours, then everything fails at once.
rule_files: [../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mpcd"}', values: 1x180 0x120 }
      - { series: mpcd_last_good_cycle_timestamp_seconds, values: 0x59 3600x59 7200x59 10800x120 }
      - { series: 'mpcd_connected{peer="opcua"}', values: 1x170 0x1 1x7 0x120 }
      - { series: 'mpcd_connected{peer="journal"}', values: 1x180 0x120 }
      - { series: 'mpcd_connected{peer="influxdb"}', values: 1x180 0x120 }
      - { series: 'mpcd_setpoint_writes_total{result="failed"}', values: 0x180 1+1x120 }
      - { series: 'mpcd_tank_fill_ratio{tank="t"}', values: 1x180 -0.1x120 }
      - { series: mpcd_control_mode, values: 1x300 }
      - { series: mpcd_in_control, values: 1x180 0x120 }
      - { series: mpcd_planned_violations, values: 0x119 1x59 1x120 }
      - { series: 'mpcd_fallbacks_total{to="plc"}', values: 2x180 3+1x120 }
      - { series: 'mpcd_guard_holds_total{rule="starts"}', values: 0x90 3x89 4+1x120 }
      - { series: 'mpcd_alarms{cause="bad_reading"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="not_following"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="running_empty"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="over_limit"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="advice"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="site_file"}', values: 0x180 1x120 }
      - { series: 'mpcd_alarms{cause="prices"}', values: 0x158 1x20 1x120 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"}) or vector(0)
        eval_time: 179m
        exp_samples: [{ labels: "{}", value: 0 }]
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 290m
        exp_samples: [{ labels: "{}", value: 18 }]
