"""How does a method compute or estimate the second derivatives?"""
