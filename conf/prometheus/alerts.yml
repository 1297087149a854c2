# After a change, run: promtool test rules alerts.test.yml

groups:
  - name: watchgate
    rules:
      - alert: WatchgateDown
        expr: up{job="watchgate"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          description: See whether the gateway runs, and read its standard error.

      # A target that is no longer listed has no `up` that could be 0.
      - alert: WatchgateNotScraped
        expr: absent(up{job="watchgate"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The job watchgate has no target.
          description: No other alert can fire. Check the scrape configuration.

      - alert: WatchgateNoLease
        expr: min_over_time(watchgate_lease_held[5m]) == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has been without a lease, so it refused or served on stale facts."
          description: Run `watchgate nodes` there for the cause, and check the NATS servers.

      - alert: WatchgateRevocationsUnsaved
        expr: watchgate_revocations_unsaved > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} enforces revocations that it cannot store."
          description: A restart loses them. Free its disk, or bring the NATS servers back.

      # The wait lets someone correct a typing mistake.
      - alert: WatchgateReloadFailed
        expr: watchgate_last_reload_successful == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} still serves its previous configuration and policies."
          description: The edit is not in force, and a restart may fail. Run `watchgate reload` for the cause.

      # A failed fetch is tried again after at most 10 seconds, so an outage keeps this above zero.
      - alert: WatchgateKeyFetchFailing
        expr: sum by (instance, issuer) (increase(watchgate_key_fetches_total{result="failed"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot fetch the keys of {{ $labels.issuer }}."
          description: Known keys serve for 24 hours, but not past a restart. Standard error has the cause.

      - alert: WatchgateAuditLinesDropped
        expr: increase(watchgate_audit_dropped_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has lost audit lines."
          description: The disk is full, or the log's reader is slow or gone.

      - alert: WatchgateSlowCuts
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(watchgate_cut_delay_seconds_bucket[10m]))) > 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} takes over a second to close streams that it cuts."
          description: Look for a slow disk under state_dir, or a lack of processor time.

      - alert: WatchgateUpstreamErrors
        expr: |
          sum by (instance, route) (rate(watchgate_upstream_errors_total[2m]))
            / sum by (instance, route) (rate(watchgate_decisions_total{outcome="allow"}[2m]))
            > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The upstream of {{ $labels.route }} fails over 5% of requests on {{ $labels.instance }}."
          description: The audit log's upstream_error lines have the cause.

      # `unless`, so that it also fires for a route that has never denied before.
      - alert: WatchgateDenialSurge
        expr: |
          sum by (instance, route) (rate(watchgate_decisions_total{outcome="deny"}[2m])) > 1
          unless
          sum by (instance, route) (rate(watchgate_decisions_total{outcome="deny"}[2m]))
            < 5 * sum by (instance, route) (rate(watchgate_decisions_total{outcome="deny"}[1h] offset 15m))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'Denials surge for {{ or $labels.route "requests without a route" }} on {{ $labels.instance }}.'
          description: A change may have locked people out, or someone is probing. The audit log says who and why.

      - alert: WatchgatePolicyErrors
        expr: sum by (instance, route) (increase(watchgate_decisions_total{reason="policy_error"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A forbid fails to evaluate for {{ $labels.route }} on {{ $labels.instance }}."
          description: Those requests are denied. The audit log names the policy; often an attribute is missing.

      - alert: WatchgateConnectionsRefused
        expr: increase(watchgate_connections_refused_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} turns connections away."
          description: It has reached max_connections or its limit of open files.
