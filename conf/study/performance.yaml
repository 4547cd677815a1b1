name: performance
include_boundary: false  # true also summarises the fits whose maximum is on the edge of the range
