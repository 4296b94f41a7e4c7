# Example Prometheus rules. They assume that payhook's processes are scraped as the job "payhook".
groups:
  - name: payhook
    rules:
      - alert: PayhookDown
        expr: up{job="payhook"} == 0 or payhook_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is down, or cannot reach its database"
      - alert: PayhookNoDispatcher
        expr: max(payhook_dispatchers) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No dispatcher is running, so nothing is delivered
      - alert: PayhookRefusingRequests
        expr: sum(rate(payhook_http_requests_total{status=~"5.."}[5m])) / sum(rate(payhook_http_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests meet overload or a database that is away
      - alert: PayhookDeliveriesLate
        expr: max(payhook_oldest_due_seconds) > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A delivery has been due for {{ $value | humanizeDuration }}
      - alert: PayhookMostAttemptsFail
        expr: sum(rate(payhook_attempts_total{outcome!="succeeded"}[10m])) / sum(rate(payhook_attempts_total[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most attempts fail; check DNS, the proxy and the firewall
      - alert: PayhookOutboxRowsRejected
        expr: max(delta(payhook_outbox_rejected_rows[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Outbox rows or messages were set aside; GET /api/v1/outbox/rejected says why
      - alert: PayhookPostponingDeliveries
        expr: rate(payhook_deliveries_postponed_total[2m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send through its proxy, or is out of files; `payhook doctor` says which"
      - alert: PayhookDroppingLogs
        expr: rate(payhook_log_lines_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Whatever reads the log of {{ $labels.instance }} is not keeping up"
      - alert: PayhookDatabaseNotWritable
        expr: payhook_database_writable == 0 and payhook_database_up == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its database; `payhook doctor` says why"
      - alert: PayhookOutboxNotDrained
        expr: max(payhook_outbox_oldest_seconds) > 60 and max(payhook_outbox_rows) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An outbox row has waited for {{ $value | humanizeDuration }}
      - alert: PayhookOldSnapshot
        expr: max(payhook_oldest_snapshot_seconds) > 3600
        labels: {severity: warning}
        annotations:
          summary: A snapshot has kept PostgreSQL from removing dead rows for {{ $value | humanizeDuration }}
      - alert: PayhookMailNotSent
        expr: max(payhook_mail_oldest_seconds) > 900
        labels: {severity: warning}
        annotations:
          summary: A mail to a merchant has waited for {{ $value | humanizeDuration }}; `payhook doctor` says why
      - alert: PayhookApiVersionFails
        expr: max(payhook_deliveries_held_by_versions) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An API version's script fails on {{ $value }} deliveries; `payhook doctor` says which
      - alert: PayhookSourceFails
        expr: max(payhook_sources_failing) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A source cannot be read; `payhook doctor` says which, and why
      - alert: PayhookSourceBehind
        expr: max(payhook_source_lag) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages wait in a source"
