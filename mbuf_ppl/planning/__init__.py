"""Discounts, equation (2), bounds, the audit, and self-modification."""
