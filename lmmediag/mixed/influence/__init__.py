"""Influence measures for mixed models, each written once from the deleted estimates."""
