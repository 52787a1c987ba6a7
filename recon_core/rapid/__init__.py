"""RAPID-SI (Bhaduri et al., PLoS ONE 13:e0207015, 2018)."""
