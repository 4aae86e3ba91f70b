"""Which linear problems are solved by iteration, from products alone?"""
