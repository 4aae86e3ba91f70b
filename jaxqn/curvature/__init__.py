"""Curvature models: what a method believes about the second derivatives."""
