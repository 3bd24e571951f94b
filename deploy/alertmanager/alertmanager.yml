# Until the receiver below is your own, alerts reach nobody. See docs/daemon.md.
route:
  receiver: operators
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    - matchers: ['severity="critical"']
      repeat_interval: 1h

receivers:
  - name: operators
    # Any pager, SMS gateway or chat bridge that takes Alertmanager's JSON.
    webhook_configs:
      - url: http://127.0.0.1:5001/alerts
    # email_configs:
    #   - to: duty@water.example
    #     from: mpcd@water.example
    #     smarthost: mail.water.example:587
    #     auth_username: mpcd
    #     auth_password_file: /etc/alertmanager/smtp-password
    #     send_resolved: true
