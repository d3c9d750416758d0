groups:
  - name: vadmux
    rules:
      - alert: VadmuxNodeDown
        expr: up{job="vadmux"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} does not answer"

      - alert: VadmuxSyncLost
        expr: vadmux_sync_locked == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} hears no frames from the far end"

      - alert: VadmuxDataStarved
        expr: >
          vadmux_data_queue_bytes > 0
          and ignoring (direction) rate(vadmux_data_bytes_total{direction="sent"}[30s]) == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Data waits at {{ $labels.node }} and none is moving"

      - alert: VadmuxClockLate
        # A long stall is a single late tick, so skipped time counts too.
        expr: >
          rate(vadmux_tick_lateness_seconds_bucket{le="0.01"}[1m])
          / ignoring (le) rate(vadmux_tick_lateness_seconds_count[1m]) < 0.99
          or rate(vadmux_clock_skipped_seconds_total[1m]) > 0.01
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The frame clock of {{ $labels.node }} runs late; it needs more CPU"

      - alert: VadmuxDataWaiting
        expr: vadmux_data_wait_seconds > 20
        labels: {severity: warning}
        annotations:
          summary: "Data at {{ $labels.node }} waits long; a data floor keeps it moving under speech"

      - alert: VadmuxRecordingFailed
        expr: vadmux_recording_failed == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has stopped recording; its disk may be full"

      - alert: VadmuxRtpLoss
        expr: >
          rate(vadmux_rtp_lost_packets_total[1m]) + rate(vadmux_rtp_late_packets_total[1m])
          > ignoring (direction) 0.05 * rate(vadmux_rtp_packets_total{direction="received"}[1m])
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the RTP for {{ $labels.node }} is lost or late"
