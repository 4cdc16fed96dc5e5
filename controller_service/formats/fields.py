"""The arrays of a saved state or a checkpoint, in order: each one's stored name, and where a `Loop` keeps it.

A row is a stored prefix, a path from the loop, and names. `a=b` is stored as a and kept as b. A rename in Python
changes only the path or b. Any other change needs a new version and a migration in `state.py`.
"""

_FEATURES = "n lags depth head noise poles slow"
_REFERENCE = "given value centre target offset drift last_drift earlier_drift origin"
_SUMS = "equations keep blocks demand=target_energy energy energy_norm backup backup_totals"

_EVERY_LOOP = f"""
policy.plant        step.plant            n A B K A_K x_op u_op u_min u_max du_max
policy.features     step.law.features     {_FEATURES}
policy.history      step.law.history      newest oldest staged
policy.samples      step.samples          w state u reference shortfall flags written released dropped owed
policy.diagnostics  step.diagnostics      count mean variance fourth_moment
policy              step                  u applied state=estimator.state input predicted=estimator.predicted
policy              step                  w=estimator.w lead=law.lead feedforward=law.feedforward action=law.action
policy              step                  offset fallback=law.fallback steps=count blind=estimator.unknown
policy              step                  after_gap=estimator.after_gap actions slow_features
policy              step.estimator        wary=robust believed=signal rounding
policy.w_doubt      step.estimator.spikes peak run
policy              step                  mean_action=law.mean_action refilling=law.refilling feed
policy              step.law              clear_slow
estimator           step.estimator        restarting is_break arrived trend missing outage
policy              step                  base added
shaper              step.shaper           response following
exciter             step.exciter          stage age tested length=wanted seed signal sent holds gains duck mean
exciter             step.exciter          quiet_cost quiet_peak quiet_steps level turn_cost turn_power rows
exciter             step.exciter          written first hushed
windup              step.windup           takes_over peak action shortfall resolution miss level is_assumed is_reported
reference           step.reference        {_REFERENCE}
supervisor          step.supervisor       frozen base_level wild_peak clear_peak stuck wild calm saturated quiet held
supervisor          step.supervisor       steady square flags cause events probed_steps latest_cause latest_place
supervisor          step.supervisor       since_event clear_signal crest swell engaged
supervisor.readings step.supervisor.readings count last moves move resolution repeats habit usual_move stillness channel
supervisor.readings step.supervisor.readings peak level drift unrest earlier since_jump in_train centre stir usual_stir
supervisor.envelope step.supervisor.envelope size peak pressure count mean variance allowance drift seen first
supervisor.trial    step.supervisor.trial    kind age is_one_way by_pause withdrawn failed waited strikes size since
supervisor.probe    step.supervisor.trial.probe seed input sent heard residual felt residual_noise felt_noise sums
supervisor.probe    step.supervisor.trial.probe phase gathered gathered_residual gathered_input unfelt origin
supervisor.probe    step.supervisor.trial.probe has_origin
training.dynamics   training.dynamics     series usable filled sums waiting count factors gains proven errors
training.reference  training.reference    {_REFERENCE}
training.ledger     training.baseline     state_difference input_difference state u previous_u count cost k_alone_cost
training.ledger     training.baseline     recent_cost recent_k_alone_cost may_diverge is_known unknown_steps
training.ledger     training.baseline     recent_unknown unconfirmed recent_unconfirmed shortfall_difference vouched
training.mismatch   training.mismatch     inverse entry response latest rows sums raw_rows recent_sums level filled
training.mismatch   training.mismatch     batches waiting count doubted=suspect
training.guard      training.guard        weights fallback fallbacks share pause remaining level peak usual earlier
training.guard      training.guard        alarm settling rising_rounds round_steps round_cost round_k_alone_cost
training.guard      training.guard        round_size excess mishaps in_mishap clear_fallback clear_share clear_pause
training.guard      training.guard        clear_remaining
training.audit      training.audit        remaining share overstates steps level paid claimed level_alone paid_alone
training.audit      training.audit        level_before paid_before claimed_before usual unrest gusts has_acted
training.audit      training.audit        age calm debt tolerance strikes pause
training.audit      training.audit        clear_tolerance clear_strikes clear_pause
training.bound      training.bound        share
training            training              guarded offset probes=queries points values gradients source done observed
training            training              wanted frozen revision share skipped rollbacks troubled
learner             learner               M revision
"""
_AUTO = f"""
learner.features      learner.features      {_FEATURES}
learner.hindsight     learner.hindsight     W P curvature whitener A_K_block impulse y action filled rows actions
learner.hindsight     learner.hindsight     state_gradients input_gradients energy estimate trace stiffness=cost_scale
learner.hindsight     learner.hindsight     ripple=perturbed nudge=perturbation seed level bend=secant
learner.hindsight     learner.hindsight     model_bend=model_secant rise=chord model_rise=model_chord alone
learner.experts       learner.experts       n policies backup
learner.experts.short learner.experts.short {_SUMS}
learner.experts.long  learner.experts.long  {_SUMS}
learner.experts       learner.experts       curvature half_inverse gains echo distance shrinkage ridge recent_energy
learner.experts       learner.experts       blocks due fits
learner.gate          learner.gate          caution weights overlap gain noise backup
learner               learner               refilling probation clear_slow
"""
_PAPER = f"""
learner.surrogate.features learner.surrogate.features {_FEATURES}
learner.surrogate          learner.surrogate          A_K_power B_power free y costate S next_S past_S head impulse
learner                    learner                    surrogate.actions projection.radii projection.n rate falling steps
"""


def _paths(table: str) -> dict[str, str]:
    rows = [line.split() for line in table.splitlines() if line]
    return {f"{row[0]}.{name.split('=')[0]}": f"{row[1]}.{name.split('=')[-1]}" for row in rows for name in row[2:]}


FIELDS = {kind: _paths(_EVERY_LOOP + own) for kind, own in (("none", ""), ("auto", _AUTO), ("paper", _PAPER))}
# The array `loop` holds these as msgpack.
COUNTERS = {name: name for name in ("t", "status", "advanced", "ready", "revealed", "latest", "stop")}
COUNTERS |= {"in_time_from": "in_time_from", "counts": "counts"}
