"""How data enter the filter: one scheme a file.

Each supplies, per window, an instrument W, a regressor R ≈ ∫Φ dt and a response y = ΔX − ∫b dt.
The estimate solves Σ WᵀΓ⁻¹(y − Rθ) = correction.
"""
