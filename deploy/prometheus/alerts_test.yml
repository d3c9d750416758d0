# Run: promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 5s

tests:
  - name: a node that stops answering
    interval: 5s
    input_series:
      - {series: 'up{job="vadmux", node="tx"}', values: 1 1 0x20}
      - {series: 'up{job="vadmux", node="rx"}', values: 1x22}
    alert_rule_test:
      - {eval_time: 30s, alertname: VadmuxNodeDown}
      - eval_time: 45s
        alertname: VadmuxNodeDown
        exp_alerts:
          - exp_labels: {job: vadmux, node: tx, severity: critical}
            exp_annotations: {summary: tx does not answer}

  - name: sync that stays lost, but not a slip
    interval: 5s
    input_series:
      - {series: 'vadmux_sync_locked{node="rx"}', values: 1 1 0x6 1x5}
      - {series: 'vadmux_sync_locked{node="tx"}', values: 1 0 1 0 1 1 0 1x7}
    alert_rule_test:
      - eval_time: 30s
        alertname: VadmuxSyncLost
        exp_alerts:
          - exp_labels: {node: rx, severity: critical}
            exp_annotations: {summary: rx hears no frames from the far end}
      - {eval_time: 50s, alertname: VadmuxSyncLost}

  - name: bit errors that reach the speech, but not a few, nor those that FEC corrects
    interval: 5s
    input_series:
      - {series: 'vadmux_quality_bit_error_ratio{node="bare"}', values: 0.002x20}
      - {series: 'vadmux_fec_strength{node="bare", direction="received"}', values: 0x20}
      - {series: 'vadmux_fec_strength{node="bare", direction="sent"}', values: 2x20}
      - {series: 'vadmux_quality_bit_error_ratio{node="fair"}', values: 0.00005x20}
      - {series: 'vadmux_quality_bit_error_ratio{node="corrected"}', values: 0.002x20}
      - {series: 'vadmux_fec_strength{node="corrected", direction="received"}', values: 2x20}
      - {series: 'vadmux_quality_bit_error_ratio{node="swamped"}', values: 0.03x20}
      - {series: 'vadmux_fec_strength{node="swamped", direction="received"}', values: 5x20}
    alert_rule_test:
      - {eval_time: 25s, alertname: VadmuxBitErrors}
      - eval_time: 35s
        alertname: VadmuxBitErrors
        exp_alerts:
          - exp_labels: {node: bare, severity: warning}
            exp_annotations: {summary: "The line to bare has bit errors that spoil speech; mend it, or use --fec"}
          - exp_labels: {node: swamped, severity: warning}
            exp_annotations: {summary: "The line to swamped has bit errors that spoil speech; mend it, or use --fec"}

  - name: data that is stuck, but not a busy or an empty queue
    interval: 5s
    input_series:
      - {series: 'vadmux_data_queue_bytes{node="stuck"}', values: 30000x30}
      - {series: 'vadmux_data_bytes_total{node="stuck", direction="sent"}', values: 0 9000x29}
      - {series: 'vadmux_data_queue_bytes{node="busy"}', values: 30000x30}
      - {series: 'vadmux_data_bytes_total{node="busy", direction="sent"}', values: 0+9000x30}
      - {series: 'vadmux_data_queue_bytes{node="empty"}', values: 0x30}
      - {series: 'vadmux_data_bytes_total{node="empty", direction="sent"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 45s, alertname: VadmuxDataStarved}
      - eval_time: 90s
        alertname: VadmuxDataStarved
        exp_alerts:
          - exp_labels: {node: stuck, severity: warning}
            exp_annotations: {summary: Data waits at stuck and none is moving}

  - name: many late ticks or repeated stalls, but not a rare late tick
    interval: 5s
    input_series:
      - {series: 'vadmux_tick_lateness_seconds_count{node="tx"}', values: 0+500x40}
      - {series: 'vadmux_tick_lateness_seconds_bucket{node="tx", le="0.01"}', values: 0+450x40}
      - {series: 'vadmux_tick_lateness_seconds_count{node="rx"}', values: 0+500x40}
      - {series: 'vadmux_tick_lateness_seconds_bucket{node="rx", le="0.01"}', values: 0+499x40}
      - {series: 'vadmux_clock_skipped_seconds_total{node="stalling"}', values: 0+1x40}
    alert_rule_test:
      - {eval_time: 30s, alertname: VadmuxClockLate}
      - eval_time: 3m
        alertname: VadmuxClockLate
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: The frame clock of tx runs late; it needs more CPU}
          - exp_labels: {node: stalling, severity: warning}
            exp_annotations: {summary: The frame clock of stalling runs late; it needs more CPU}

  - name: a byte that waits long, but not through a talkspurt
    interval: 5s
    input_series:
      - {series: 'vadmux_data_wait_seconds{node="tx"}', values: 0+5x10}
      - {series: 'vadmux_data_wait_seconds{node="rx"}', values: 0 5 0 4 9 0 0x5}
    alert_rule_test:
      - {eval_time: 20s, alertname: VadmuxDataWaiting}
      - eval_time: 25s
        alertname: VadmuxDataWaiting
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: Data at tx waits long; a data floor keeps it moving under speech}

  - name: a recording that stops
    interval: 5s
    input_series:
      - {series: 'vadmux_recording_failed{node="rx"}', values: 0 0 1 1}
    alert_rule_test:
      - {eval_time: 5s, alertname: VadmuxRecordingFailed}
      - eval_time: 10s
        alertname: VadmuxRecordingFailed
        exp_alerts:
          - exp_labels: {node: rx, severity: critical}
            exp_annotations: {summary: rx has stopped recording; its disk may be full}

  - name: a part that keeps failing, but not one that fails once
    interval: 5s
    input_series:
      - {series: 'vadmux_part_failing{node="rx", part="sip"}', values: 0 1 0 1 1 1 1 1}
    alert_rule_test:
      - {eval_time: 20s, alertname: VadmuxPartFailing}
      - eval_time: 35s
        alertname: VadmuxPartFailing
        exp_alerts:
          - exp_labels: {node: rx, part: sip, severity: critical}
            exp_annotations: {summary: sip is failing on rx; its log has the cause}

  - name: much RTP that is lost or late, but not a little
    interval: 5s
    input_series:
      - {series: 'vadmux_rtp_packets_total{node="tx", direction="received"}', values: 0+250x40}
      - {series: 'vadmux_rtp_lost_packets_total{node="tx"}', values: 0+10x40}
      - {series: 'vadmux_rtp_late_packets_total{node="tx"}', values: 0+10x40}
      - {series: 'vadmux_rtp_packets_total{node="rx", direction="received"}', values: 0+250x40}
      - {series: 'vadmux_rtp_lost_packets_total{node="rx"}', values: 0+10x40}
      - {series: 'vadmux_rtp_late_packets_total{node="rx"}', values: 0x40}
    alert_rule_test:
      - eval_time: 3m
        alertname: VadmuxRtpLoss
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: Over 5% of the RTP for tx is lost or late}

  - name: a trunk node that stops answering, but not one that was never started
    interval: 5s
    input_series:
      - {series: 'up{job="vadmux-trunk", node="tx"}', values: 1 1 0x20}
      - {series: 'up{job="vadmux-trunk", node="rx"}', values: 0x22}
      - {series: 'up{job="vadmux-sip", node="sip-tx"}', values: 1 1 0x20}
    alert_rule_test:
      - eval_time: 1m
        alertname: VadmuxTrunkNodeDown
        exp_alerts:
          - exp_labels: {job: vadmux-trunk, node: tx, severity: critical}
            exp_annotations: {summary: tx has stopped answering}
          - exp_labels: {job: vadmux-sip, node: sip-tx, severity: critical}
            exp_annotations: {summary: sip-tx has stopped answering}

  - name: ends that disagree
    interval: 5s
    input_series:
      - {series: 'vadmux_trunk_mismatch{node="tx"}', values: 1x20}
      - {series: 'vadmux_trunk_mismatch{node="rx"}', values: 1 0x19}
    alert_rule_test:
      - eval_time: 30s
        alertname: VadmuxTrunkMismatch
        exp_alerts:
          - exp_labels: {node: tx, severity: critical}
            exp_annotations: {summary: tx and its far end disagree on the trunk; nothing is played}

  - name: much freeze-out, but not a little
    interval: 5s
    input_series:
      - {series: 'vadmux_trunk_speech_seconds_total{node="tx", fate="carried"}', values: 0+96x60}
      - {series: 'vadmux_trunk_speech_seconds_total{node="tx", fate="frozen_out"}', values: 0+4x60}
      - {series: 'vadmux_trunk_speech_seconds_total{node="rx", fate="carried"}', values: 0+98x60}
      - {series: 'vadmux_trunk_speech_seconds_total{node="rx", fate="frozen_out"}', values: 0+2x60}
    alert_rule_test:
      - eval_time: 4m
        alertname: VadmuxTrunkFreezeOut
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: Over 3% of the speech at tx is frozen out; it has too many talkers for its line}

  - name: many lost assignment messages, but not a few
    interval: 5s
    input_series:
      - {series: 'vadmux_trunk_control_words_lost_total{node="tx"}', values: 0+10x40}
      - {series: 'vadmux_trunk_control_words_lost_total{node="rx"}', values: 0+2x40}
    alert_rule_test:
      - eval_time: 3m
        alertname: VadmuxTrunkControlWordsLost
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: Over 1% of the assignment messages for tx are lost; the line is bad}

  - name: an overload that lasts, but not a brief one
    interval: 5s
    input_series:
      - {series: 'vadmux_trunk_overloaded{node="tx"}', values: 1x20}
      - {series: 'vadmux_trunk_overloaded{node="rx"}', values: 0x4 1 1 0x9}
    alert_rule_test:
      - eval_time: 30s
        alertname: VadmuxTrunkOverloaded
        exp_alerts:
          - exp_labels: {node: tx, severity: critical}
            exp_annotations: {summary: "tx is short of CPU, and is dropping audio"}

  - name: many calls refused, but not a few, nor strangers'
    interval: 30s
    input_series:
      - {series: 'vadmux_calls_refused_total{node="tx", cause="no_channel"}', values: 0+1x30}
      - {series: 'vadmux_calls_refused_total{node="tx", cause="not_admitted"}', values: 0+1x30}
      - {series: 'vadmux_calls_ended_total{node="tx", cause="hung_up"}', values: 0+30x30}
      - {series: 'vadmux_calls_refused_total{node="rx", cause="no_channel"}', values: 0+1x30}
      - {series: 'vadmux_calls_refused_total{node="rx", cause="forbidden"}', values: 0+100x30}
      - {series: 'vadmux_calls_ended_total{node="rx", cause="hung_up"}', values: 0+30x30}
      - {series: 'vadmux_calls_refused_total{node="slow", cause="overloaded"}', values: 0+2x30}
      - {series: 'vadmux_calls_ended_total{node="slow", cause="hung_up"}', values: 0+30x30}
      - {series: 'vadmux_calls_refused_total{node="quiet", cause="no_channel"}', values: 0x15 1x15}
      - {series: 'vadmux_calls_ended_total{node="quiet", cause="hung_up"}', values: 0x30}
    alert_rule_test:
      - eval_time: 14m
        alertname: VadmuxCallsRefused
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: tx refuses over one call in twenty; it is full or down or short of CPU}
          - exp_labels: {node: slow, severity: warning}
            exp_annotations: {summary: slow refuses over one call in twenty; it is full or down or short of CPU}

  - name: most calls slow to ring, but not a few
    interval: 30s
    input_series:
      - {series: 'vadmux_calls_setup_seconds_bucket{node="tx", le="2.0"}', values: 0+1x10}
      - {series: 'vadmux_calls_setup_seconds_bucket{node="tx", le="5.0"}', values: 0+4x10}
      - {series: 'vadmux_calls_setup_seconds_bucket{node="tx", le="+Inf"}', values: 0+4x10}
      - {series: 'vadmux_calls_setup_seconds_bucket{node="rx", le="2.0"}', values: 0+3x10}
      - {series: 'vadmux_calls_setup_seconds_bucket{node="rx", le="5.0"}', values: 0+4x10}
      - {series: 'vadmux_calls_setup_seconds_bucket{node="rx", le="+Inf"}', values: 0+4x10}
    alert_rule_test:
      - eval_time: 4m
        alertname: VadmuxCallSetupSlow
        exp_alerts:
          - exp_labels: {node: tx, severity: warning}
            exp_annotations: {summary: Most calls from tx take over 2 s to ring}

  - name: a call log that stays unwritten, but not one that recovers
    interval: 5s
    input_series:
      - {series: 'vadmux_call_log_failed{node="tx"}', values: 1x10}
      - {series: 'vadmux_call_log_failed{node="rx"}', values: 0x4 1 1 0x4}
    alert_rule_test:
      - eval_time: 30s
        alertname: VadmuxCallLogFailed
        exp_alerts:
          - exp_labels: {node: tx, severity: critical}
            exp_annotations: {summary: tx cannot write its call log; its disk may be full}

  - name: a far end that keeps losing, but not one burst or a little loss
    interval: 5s
    input_series:
      - {series: 'vadmux_wire_far_loss_ratio{node="shaped"}', values: 0x12 0.27x24}
      - {series: 'vadmux_wire_far_loss_ratio{node="burst"}', values: 0x24 0.9 0.9 0x10}
      - {series: 'vadmux_wire_far_loss_ratio{node="fair"}', values: 0.03x37}
    alert_rule_test:
      - {eval_time: 80s, alertname: VadmuxFarEndLosing}
      - eval_time: 170s
        alertname: VadmuxFarEndLosing
        exp_alerts:
          - exp_labels: {node: shaped, severity: warning}
            exp_annotations: {summary: The far end keeps losing what shaped sends; the circuit is faulty or too narrow}

  - name: a circuit that stays narrow between probes, but not a short fade
    interval: 5s
    input_series:
      - {series: 'vadmux_wire_narrowed{node="rain"}', values: 0x12 1x4 0 1x4 0 1x4 0 1x6}
      - {series: 'vadmux_wire_narrowed{node="fade"}', values: 0x22 1x3 0x10}
    alert_rule_test:
      - {eval_time: 80s, alertname: VadmuxCircuitNarrowed}
      - eval_time: 170s
        alertname: VadmuxCircuitNarrowed
        exp_alerts:
          - exp_labels: {node: rain, severity: warning}
            exp_annotations: {summary: The circuit from rain has narrowed; its talkers get fewer bits}
