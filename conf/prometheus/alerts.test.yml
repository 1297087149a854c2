# promtool test rules alerts.test.yml
# The series are synthetic, with one sample a minute: `0x9 1+2x3` is ten zeros, then 1 3 5 7.

rule_files:
  - alerts.yml

tests:
  - name: a gateway that stays down, but not one missed scrape or another job
    interval: 1m
    input_series:
      - series: up{job="watchgate", instance="east"}
        values: 1 0 1 1 0 0 0 1
      - series: up{job="other", instance="west"}
        values: 0x7
    alert_rule_test:
      - { alertname: WatchgateDown, eval_time: 1m, exp_alerts: [] }
      - { alertname: WatchgateDown, eval_time: 2m, exp_alerts: [] }
      - alertname: WatchgateDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east, job: watchgate }
            exp_annotations:
              summary: east does not answer scrapes.
              description: See whether the gateway runs, and read its standard error.
      - { alertname: WatchgateDown, eval_time: 7m, exp_alerts: [] }

  - name: a job that loses its last target
    interval: 1m
    input_series:
      - series: up{job="watchgate", instance="east"}
        values: 1x9 stale
    alert_rule_test:
      - { alertname: WatchgateNotScraped, eval_time: 9m, exp_alerts: [] }
      - alertname: WatchgateNotScraped
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, job: watchgate }
            exp_annotations:
              summary: The job watchgate has no target.
              description: No other alert can fire. Check the scrape configuration.

  - name: a failed reload for as long as it stands, but not one that is soon corrected
    interval: 1m
    input_series:
      - series: watchgate_last_reload_successful{instance="east"}
        values: 1 0 1 1 0x60 1
    alert_rule_test:
      - { alertname: WatchgateReloadFailed, eval_time: 1m, exp_alerts: [] }
      - { alertname: WatchgateReloadFailed, eval_time: 3m, exp_alerts: [] }
      - alertname: WatchgateReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east }
            exp_annotations:
              summary: east still serves its previous configuration and policies.
              description: The edit is not in force, and a restart may fail. Run `watchgate reload` for the cause.
      - alertname: WatchgateReloadFailed
        eval_time: 64m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east }
            exp_annotations:
              summary: east still serves its previous configuration and policies.
              description: The edit is not in force, and a restart may fail. Run `watchgate reload` for the cause.
      - { alertname: WatchgateReloadFailed, eval_time: 65m, exp_alerts: [] }

  - name: an issuer that stays away, but not one failed fetch
    interval: 1m
    input_series:
      - series: watchgate_key_fetches_total{instance="east", issuer="city", result="failed"}
        values: 0 1x9 7+6x9 61x5
      - series: watchgate_key_fetches_total{instance="east", issuer="harbour", result="ok"}
        values: 0+1x26
    alert_rule_test:
      - { alertname: WatchgateKeyFetchFailing, eval_time: 2m, exp_alerts: [] }
      - { alertname: WatchgateKeyFetchFailing, eval_time: 6m, exp_alerts: [] }
      - alertname: WatchgateKeyFetchFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east, issuer: city }
            exp_annotations:
              summary: east cannot fetch the keys of city.
              description: Known keys serve for 24 hours, but not past a restart. Standard error has the cause.
      - { alertname: WatchgateKeyFetchFailing, eval_time: 25m, exp_alerts: [] }

  - name: the first lost audit line, but not a restart
    interval: 1m
    input_series:
      - series: watchgate_audit_dropped_total{instance="east"}
        values: 0x4 1x14 0x4
    alert_rule_test:
      - { alertname: WatchgateAuditLinesDropped, eval_time: 4m, exp_alerts: [] }
      - alertname: WatchgateAuditLinesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east }
            exp_annotations:
              summary: east has lost audit lines.
              description: The disk is full, or the log's reader is slow or gone.
      - { alertname: WatchgateAuditLinesDropped, eval_time: 17m, exp_alerts: [] }
      - { alertname: WatchgateAuditLinesDropped, eval_time: 22m, exp_alerts: [] }

  - name: ten slow cuts after a hundred quick ones
    interval: 1m
    input_series:
      - series: watchgate_cut_delay_seconds_bucket{instance="east", le="0.512"}
        values: 0 100x20
      - series: watchgate_cut_delay_seconds_bucket{instance="east", le="1.024"}
        values: 0 100x20
      - series: watchgate_cut_delay_seconds_bucket{instance="east", le="2.048"}
        values: 0 100x3 110x16
      - series: watchgate_cut_delay_seconds_bucket{instance="east", le="+Inf"}
        values: 0 100x3 110x16
    alert_rule_test:
      - { alertname: WatchgateSlowCuts, eval_time: 4m, exp_alerts: [] }
      - alertname: WatchgateSlowCuts
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east }
            exp_annotations:
              summary: east takes over a second to close streams that it cuts.
              description: Look for a slow disk under state_dir, or a lack of processor time.
      - { alertname: WatchgateSlowCuts, eval_time: 20m, exp_alerts: [] }

  - name: an upstream that fails 10% of requests, but not 1%, nor all for a minute
    interval: 1m
    input_series:
      - series: watchgate_decisions_total{instance="east", route="doors", outcome="allow"}
        values: 0+100x20
      - series: watchgate_upstream_errors_total{instance="east", route="doors", reason="bad_gateway"}
        values: 0x9 10+10x10
      - series: watchgate_decisions_total{instance="east", route="sensors", outcome="allow"}
        values: 0+100x20
      - series: watchgate_upstream_errors_total{instance="east", route="sensors", reason="upstream_timeout"}
        values: 0+1x20
      - series: watchgate_decisions_total{instance="east", route="broker", outcome="allow"}
        values: 0+100x20
      - series: watchgate_upstream_errors_total{instance="east", route="broker", reason="bad_gateway"}
        values: 0 100x19
    alert_rule_test:
      - { alertname: WatchgateUpstreamErrors, eval_time: 6m, exp_alerts: [] }
      - { alertname: WatchgateUpstreamErrors, eval_time: 9m, exp_alerts: [] }
      - alertname: WatchgateUpstreamErrors
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east, route: doors }
            exp_annotations:
              summary: The upstream of doors fails over 5% of requests on east.
              description: The audit log's upstream_error lines have the cause.

  - name: ten times the usual denials or a flood of new ones, but not a steady many or a new few
    interval: 1m
    input_series:
      - series: watchgate_decisions_total{instance="east", route="doors", outcome="deny"}
        values: 0+30x90 3000+300x10
      - series: watchgate_decisions_total{instance="east", route="", outcome="deny"}
        values: _x90 300+300x10
      - series: watchgate_decisions_total{instance="east", route="broker", outcome="deny"}
        values: 0+600x101
      - series: watchgate_decisions_total{instance="east", route="sensors", outcome="deny"}
        values: _x90 30+30x10
    alert_rule_test:
      - { alertname: WatchgateDenialSurge, eval_time: 90m, exp_alerts: [] }
      - { alertname: WatchgateDenialSurge, eval_time: 93m, exp_alerts: [] }
      - alertname: WatchgateDenialSurge
        eval_time: 99m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east, route: doors }
            exp_annotations:
              summary: Denials surge for doors on east.
              description: A change may have locked people out, or someone is probing. The audit log says who and why.
          - exp_labels: { severity: warning, instance: east }
            exp_annotations:
              summary: Denials surge for requests without a route on east.
              description: A change may have locked people out, or someone is probing. The audit log says who and why.

  - name: the first policy error, but no other denial
    interval: 1m
    input_series:
      - series: watchgate_decisions_total{instance="east", route="doors", reason="policy_error"}
        values: 0x4 1x14
      - series: watchgate_decisions_total{instance="east", route="doors", reason="forbidden"}
        values: 0+5x19
    alert_rule_test:
      - { alertname: WatchgatePolicyErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: WatchgatePolicyErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: east, route: doors }
            exp_annotations:
              summary: A forbid fails to evaluate for doors on east.
              description: Those requests are denied. The audit log names the policy; often an attribute is missing.
      - { alertname: WatchgatePolicyErrors, eval_time: 17m, exp_alerts: [] }

  - name: the first refused connection
    interval: 1m
    input_series:
      - series: watchgate_connections_refused_total{instance="east"}
        values: 0x4 1x9
    alert_rule_test:
      - { alertname: WatchgateConnectionsRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: WatchgateConnectionsRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east }
            exp_annotations:
              summary: east turns connections away.
              description: It has reached max_connections or its limit of open files.
      - { alertname: WatchgateConnectionsRefused, eval_time: 12m, exp_alerts: [] }

  - name: a lease that was lost, and a revocation that waits for the store
    interval: 1m
    input_series:
      - series: watchgate_lease_held{instance="east"}
        values: 1 1 0 1x9
      - series: watchgate_revocations_unsaved{instance="east"}
        values: 0 0 2 2 0x8
    alert_rule_test:
      - { alertname: WatchgateNoLease, eval_time: 1m, exp_alerts: [] }
      - alertname: WatchgateNoLease
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east }
            exp_annotations:
              summary: east has been without a lease, so it refused or served on stale facts.
              description: Run `watchgate nodes` there for the cause, and check the NATS servers.
      - { alertname: WatchgateNoLease, eval_time: 9m, exp_alerts: [] }
      - alertname: WatchgateRevocationsUnsaved
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: east }
            exp_annotations:
              summary: east enforces revocations that it cannot store.
              description: A restart loses them. Free its disk, or bring the NATS servers back.
      - { alertname: WatchgateRevocationsUnsaved, eval_time: 5m, exp_alerts: [] }
