"""The rule-based policies, and their tuning."""
