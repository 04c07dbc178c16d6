"""What a fall rules out, on cases that can be drawn by hand."""

import numpy as np

from botorch_safeslope.risk.cliffs import Edge, nearer_to


def test_on_a_line_all_beyond_the_last_safe_point_is_blocked():
    edge = Edge(np.array([[0.1], [0.4]]), np.array([0.6]))
    assert edge.blocks(np.array([[0.0], [0.4], [0.401], [0.9]])).tolist() == [0, 0, 1, 1]


def test_a_fall_along_one_axis_leaves_the_other_open():
    edge = Edge(np.array([[0.1, 0.5], [0.4, 0.5]]), np.array([0.6, 0.5]))
    assert edge.blocks(np.array([[0.4, 0.9], [0.3, 0.0], [0.45, 0.9]])).tolist() == [0, 0, 1]


def test_a_straight_cliff_that_faces_the_step_is_not_met_again():
    rng, met, open_points = np.random.default_rng(0), 0, 0
    for _ in range(100):
        safe = np.cumsum(rng.uniform(0, 0.1, (5, 3)), axis=0)
        fall, normal = safe[-1] + rng.uniform(0.01, 0.1, 3), rng.random(3)
        level = rng.uniform(safe[-1] @ normal, fall @ normal)
        points = safe[-1] + rng.uniform(-0.15, 0.15, (200, 3))
        edge = Edge(safe, fall)
        assert edge.blocks(fall[None])[0]
        assert not edge.blocks(safe).any()
        points = points[~edge.blocks(points)]
        met, open_points = met + (points @ normal > level).sum(), open_points + len(points)
    assert (met, open_points > 1000) == (0, True)


def test_nearer_to_splits_halfway():
    suspects, safe, points = np.array([[1.0]]), np.array([[0.0], [3.0]]), np.c_[[0.4, 0.6, 2.1]]
    assert nearer_to(suspects, safe, points).tolist() == [False, True, False]
    assert nearer_to(suspects, safe[:0], points).all()
    assert not nearer_to(suspects[:0], safe, points).any()
