"""Regret over seeds, horizons, noises and learners.

plan (the study file) -> trials (one rollout for each learner) -> workers -> records -> summary -> picture
"""
