# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: an outage is reported, and a restart is not
    interval: 1m
    input_series:
      - series: up{job="kissferry"}
        values: 1 0 1 0 0 0
    alert_rule_test:
      - { eval_time: 1m, alertname: ServerDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: ServerDown
        exp_alerts:
          - exp_labels: { severity: critical, job: kissferry }
            exp_annotations:
              summary: The server does not answer. Read its log.

  - name: a lost TNC is reported, and a reconnection is not
    interval: 1m
    input_series:
      - series: kissferry_link_up{instance="a"}
        values: 1 0 1 0 0 0
    alert_rule_test:
      - { eval_time: 1m, alertname: TncDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: TncDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The server cannot reach its TNC. Check Direwolf and the cables.

  - name: many reconnections are reported, and one in ten minutes is not
    interval: 1m
    input_series:
      - series: kissferry_link_reconnects_total{instance="a"}
        values: 0+0x9 1+0x9 2+1x15
    alert_rule_test:
      - { eval_time: 20m, alertname: TncFlapping, exp_alerts: [] }
      - eval_time: 35m
        alertname: TncFlapping
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The TNC keeps dropping out. Suspect the power supply, or RF in a USB cable.

  - name: one disk error is reported, and a refusal is not
    interval: 1m
    input_series:
      - series: kissferry_transfers_total{instance="a",outcome="io_error"}
        values: 0 0 0 1 1
      - series: kissferry_transfers_total{instance="a",outcome="refused"}
        values: 0+1x4
    alert_rule_test:
      - { eval_time: 2m, alertname: StorageFailing, exp_alerts: [] }
      - eval_time: 4m
        alertname: StorageFailing
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: A file could not be read or saved. Check the free space and the permissions.

  - name: failures are reported when they are many and outnumber successes
    interval: 1m
    input_series:
      - series: kissferry_transfers_total{instance="deaf",outcome="silence"}
        values: 0+1x20
      - series: kissferry_transfers_total{instance="deaf",outcome="success"}
        values: 0+0x20
      - series: kissferry_transfers_total{instance="busy",outcome="silence"}
        values: 0+1x20
      - series: kissferry_transfers_total{instance="busy",outcome="success"}
        values: 0+2x20
    alert_rule_test:
      - { eval_time: 8m, alertname: TransfersFailing, exp_alerts: [] }
      - eval_time: 20m
        alertname: TransfersFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: deaf }
            exp_annotations:
              summary: Most transfers fail on the air. Check PTT, the audio levels and the antenna.

  - name: lasting lag is reported, and a moment of it or noise is not
    interval: 1m
    input_series:
      - series: kissferry_frames_dropped_total{instance="slow",reason="lag"}
        values: 0+1x15
      - series: kissferry_frames_dropped_total{instance="brief",reason="lag"}
        values: 0 9+0x14
      - series: kissferry_frames_dropped_total{instance="noisy",reason="malformed"}
        values: 0+1x15
    alert_rule_test:
      - { eval_time: 5m, alertname: FallingBehind, exp_alerts: [] }
      - eval_time: 15m
        alertname: FallingBehind
        exp_alerts:
          - exp_labels: { severity: warning, instance: slow, reason: lag }
            exp_annotations:
              summary: Frames are lost inside the server. Look for a slow disk or passthrough client.
