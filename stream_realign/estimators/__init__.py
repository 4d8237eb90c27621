"""Latency estimators: the interface, and how another package adds a method to it."""

from stream_realign.estimators._checks import check_estimator
from stream_realign.estimators._interface import Estimates, Estimator, Options, Trials
from stream_realign.estimators._registry import register

__all__ = ["Estimates", "Estimator", "Options", "Trials", "check_estimator", "register"]
