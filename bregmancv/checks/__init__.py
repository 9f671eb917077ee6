"""What is worth a warning as soon as a model is fitted. Every fit goes through one list."""

from .checklist import run_checks
from .subject import FormulaPart, Subject

__all__ = ["FormulaPart", "Subject", "run_checks"]
