"""The mixed model as arrays in standardized units. It knows no pandas, formulas or plots."""
