"""Finding donors: the days of a meter whose load is copied or blended into its gaps.

`days` lays a load profile out by days. `choice` picks the one donor that `cpi` copies, by the rules
in `matching` and `typical`. `draws` takes the many that `blend` combines, by the weights from
`resemblance` and `weighting`, and `correction` moves those by what a meter's neighbours did.
"""
