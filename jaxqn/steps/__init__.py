"""How far is a curvature model trusted? These are the line searches and the ratio test."""
