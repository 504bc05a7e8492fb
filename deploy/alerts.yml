# Example rules for Prometheus. Every node reports the whole store, so most take the worst view.
groups:
  - name: facstore
    rules:
      - alert: FacstoreDataUnreadable
        expr: max(facstore_unreadable_stripes) > 0 or max(facstore_needs_recovery) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Some data cannot be read. `facstore status` says what to do." }
      - alert: FacstoreNoMargin
        expr: min(facstore_tolerable_failures) == 0 and max(facstore_degraded_stripes) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "One more failure can lose data. Bring nodes back, or run `facstore repair`." }
      - alert: FacstoreCatalogDown
        expr: facstore_catalog_up == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot read the catalog." }
      - alert: FacstoreNodeDown
        expr: min by (node) (facstore_node_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Node {{ $labels.node }} is down." }
      - alert: FacstoreRepairIsStuck
        expr: max(facstore_degraded_stripes) > 0 and max(facstore_repair_steps_left) == 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "Stripes stay degraded. `facstore repair` says why; it may need a spare node." }
      - alert: FacstoreStatementsFail
        expr: sum(rate(facstore_statements_total{state="failed"}[10m])) / sum(rate(facstore_statements_total[10m])) > 0.2
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over a fifth of statements fail. `system.queries` has the errors." }
