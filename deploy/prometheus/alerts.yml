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

      - alert: VadmuxBitErrors
        # FEC keeps speech whole up to a rate of about 1e-2.
        expr: >
          avg_over_time(vadmux_quality_bit_error_ratio[1m]) > 1e-2
          or avg_over_time(vadmux_quality_bit_error_ratio[1m]) > 1e-4
          unless ignoring (direction) vadmux_fec_strength{direction="received"} > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "The line to {{ $labels.node }} has bit errors that spoil speech; mend it, or use --fec"

      - alert: VadmuxDataStarved
        expr: >
          vadmux_data_queue_bytes > 0
          and ignoring (direction) rate(vadmux_data_bytes_total{direction="sent"}[30s]) == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Data waits at {{ $labels.node }} and none is moving"

      - alert: VadmuxClockLate
        # A long stall is a single late tick, so skipped time counts too. A trunk has its own alert for the worst.
        expr: >
          (rate(vadmux_tick_lateness_seconds_bucket{le="0.01"}[1m])
          / ignoring (le) rate(vadmux_tick_lateness_seconds_count[1m]) < 0.99
          or rate(vadmux_clock_skipped_seconds_total[1m]) > 0.01)
          unless min_over_time(vadmux_trunk_overloaded[15s]) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The frame clock of {{ $labels.node }} runs late; it needs more CPU"

      - alert: VadmuxDataWaiting
        expr: vadmux_data_wait_seconds > 20
        labels: {severity: warning}
        annotations:
          summary: "Data at {{ $labels.node }} waits long; a data floor keeps it moving under speech"

      - alert: VadmuxPartFailing
        expr: vadmux_part_failing == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.part }} is failing on {{ $labels.node }}; its log has the cause"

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

      - alert: VadmuxFarEndLosing
        expr: vadmux_wire_far_loss_ratio > 0.02 and avg_over_time(vadmux_wire_far_loss_ratio[1m]) > 0.05
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "The far end keeps losing what {{ $labels.node }} sends; the circuit is faulty or too narrow"

  - name: vadmux-trunk
    rules:
      - alert: VadmuxCircuitNarrowed
        # A node keeps probing for its whole rate, so the gauge may dip while the circuit is still narrow.
        expr: avg_over_time(vadmux_wire_narrowed[1m]) > 0.5
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "The circuit from {{ $labels.node }} has narrowed; its talkers get fewer bits"

      - alert: VadmuxTrunkNodeDown
        expr: >
          up{job=~"vadmux-.+"} == 0 and max_over_time(up{job=~"vadmux-.+"}[1h]) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has stopped answering"

      - alert: VadmuxTrunkMismatch
        expr: vadmux_trunk_mismatch == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} and its far end disagree on the trunk; nothing is played"

      - alert: VadmuxTrunkFreezeOut
        expr: >
          rate(vadmux_trunk_speech_seconds_total{fate="frozen_out"}[5m])
          / ignoring (fate) sum without (fate) (rate(vadmux_trunk_speech_seconds_total[5m])) > 0.03
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Over 3% of the speech at {{ $labels.node }} is frozen out; it has too many talkers for its line"

      - alert: VadmuxTrunkControlWordsLost
        # Bit errors have their own alert. So has a far end that is short of CPU, which is sought in the same job.
        expr: >
          rate(vadmux_trunk_control_words_lost_total[1m]) > 1
          unless ignoring (alertname, alertstate, severity) ALERTS{alertname="VadmuxBitErrors"}
          unless on (job) ALERTS{alertname="VadmuxTrunkOverloaded"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the assignment messages for {{ $labels.node }} are lost; the line is bad"

      - alert: VadmuxTrunkOverloaded
        expr: vadmux_trunk_overloaded == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} is short of CPU, and is dropping audio"

  - name: vadmux-calls
    rules:
      - alert: VadmuxCallsRefused
        # Calls from hosts that are not allowed are left out: they say nothing of the trunk, and anyone can make them.
        expr: >
          sum without (cause) (increase(vadmux_calls_refused_total{cause=~"no_channel|not_admitted|no_line|overloaded"}[10m]))
          > 2 + 0.05 * sum without (cause) (increase(vadmux_calls_ended_total[10m]))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} refuses over one call in twenty; it is full or down or short of CPU"

      - alert: VadmuxCallSetupSlow
        expr: histogram_quantile(0.5, rate(vadmux_calls_setup_seconds_bucket[10m])) > 2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Most calls from {{ $labels.node }} take over 2 s to ring"

      - alert: VadmuxCallLogFailed
        expr: vadmux_call_log_failed == 1 or vadmux_call_log_waiting_lines > 1000
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} cannot write its call log; its disk may be full"
