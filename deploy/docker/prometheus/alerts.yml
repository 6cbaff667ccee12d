groups:
  - name: kissferry
    rules:
      - alert: ServerDown
        expr: up{job="kissferry"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The server does not answer. Read its log.

      - alert: TncDown
        expr: kissferry_link_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The server cannot reach its TNC. Check Direwolf and the cables.

      # A quiet channel is no fault, but costs a reconnection every --tcp-read-deadline.
      - alert: TncFlapping
        expr: increase(kissferry_link_reconnects_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: The TNC keeps dropping out. Suspect the power supply, or RF in a USB cable.

      - alert: StorageFailing
        expr: sum by (instance) (increase(kissferry_transfers_total{outcome="io_error"}[30m])) > 0
        labels: { severity: critical }
        annotations:
          summary: A file could not be read or saved. Check the free space and the permissions.

      - alert: TransfersFailing
        expr: |
          (
            sum by (instance) (increase(kissferry_transfers_total{outcome=~"no_answer|silence|corrupt"}[1h])) > 4
          ) > sum by (instance) (increase(kissferry_transfers_total{outcome="success"}[1h]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Most transfers fail on the air. Check PTT, the audio levels and the antenna.

      - alert: FallingBehind
        expr: increase(kissferry_frames_dropped_total{reason="lag"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Frames are lost inside the server. Look for a slow disk or passthrough client.
