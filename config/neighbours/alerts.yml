# Prometheus alert rules, to be edited. They expect the routers in a job named trainrouterd.
groups:
  - name: trainrouterd
    rules:
      - alert: RouterSilent
        expr: up{job="trainrouterd"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: the router does not answer"
      - alert: ReloadRefused
        expr: trainrouterd_config_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: the config on disk is bad, and a restart would fail"
      - alert: RestartNeeded
        expr: trainrouterd_restart_needed == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }}: a change waits for a restart"
      - alert: CertificateEnding
        expr: trainrouterd_certificate_end_timestamp_seconds - time() < 30 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: its certificate or CA ends within 30 days"
      - alert: TrainOutOfContact
        expr: trainrouterd_train_reachable == 0 and max_over_time(trainrouterd_train_reachable[1h]) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: formation {{ $labels.formation }} is out of contact"
      - alert: LinkLossy
        expr: avg_over_time(trainrouterd_link_loss_out_ratio[10m]) > 0.05 and trainrouterd_link_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.medium }} to {{ $labels.peer }} loses over 5%"
      - alert: QuotaNearlyUsed
        expr: trainrouterd_quota_used_bytes / trainrouterd_quota_bytes > 0.8 and trainrouterd_quota_exceeded == 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.medium }} has used over 80% of its quota"
      - alert: QuotaExceeded
        expr: trainrouterd_quota_exceeded == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.medium }} is past its quota, and carries only some priorities"
      - alert: CablingFault
        expr: trainrouterd_formation_faults > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: see trainrouterctl show formation"
      - alert: CableDown
        expr: trainrouterd_cables_down > 0 or trainrouterd_train_cars_with_cable_down > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: one of two inter-car cables is down; see trainrouterctl show formation"
      - alert: CarsMissing
        expr: trainrouterd_train_missing_cars > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: formation {{ $labels.formation }} is missing cars; see trainrouterctl show trains"
      - alert: CarsOutsideBlock
        expr: trainrouterd_train_cars_outside_block > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: the block of formation {{ $labels.formation }} is too small for its cars"
      - alert: RouterOverloaded
        expr: rate(trainrouterd_dropped_packets_total{reason=~"local_queue_full|socket_buffer_full"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: packets arrive faster than it reads them"
      - alert: HandshakesRefused
        expr: rate(trainrouterd_dropped_packets_total{reason="handshake_refused"}[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: handshakes keep failing, and its log says why"
      - alert: StoreFailing
        expr: trainrouterd_store_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: it cannot write {{ $labels.store }}"
      - alert: MessagesLate
        expr: trainrouterd_messages_late > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: a message has missed its deadline"
      - alert: FreightCarSilent
        expr: trainrouterd_car_silent == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: car {{ $labels.car }} does not report"
