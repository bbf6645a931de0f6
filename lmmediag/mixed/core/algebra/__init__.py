"""Everything that depends on V = I + UΓU', without forming it.

Notation: C = V⁻¹, G = U'U, T = Γ(I + GΓ)⁻¹ and P = I − TG, so that C = I − UTU' and CU = UP.
"""
