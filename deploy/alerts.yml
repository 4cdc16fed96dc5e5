# Prometheus alerting rules for `serve --metrics`. The thresholds are a place to start.
groups:
  - name: controller-service
    rules:
      - alert: ControllerDown
        expr: controller_up == 0 or up{job="controllers"} == 0
        for: 30s
      - alert: PlantSilent
        expr: controller_loop_silent == 1
      # The rig reports other inputs than the replies. `watch` and the log give the likely cause.
      - alert: InputsNotApplied
        expr: controller_loop_unapplied == 1
        for: 30s
      - alert: BudgetMissed
        expr: rate(controller_loop_misses_total[5m]) > 0.01 * rate(controller_loop_steps_total[5m])
      - alert: WorseThanKAlone
        expr: controller_loop_recent_cost > 1.1 * (controller_loop_recent_k_alone_cost > 0)
        for: 10m
      # A sensor is stuck, an input has no effect, or the like. The cause may change while the fault lasts.
      - alert: LearningAside
        expr: max without (cause) (controller_loop_aside) == 1
        for: 2m
      - alert: JournalStopped
        expr: controller_journal_recording == 0
