"""Keep and judge the routing that a log's `actual` channels describe, beside the pool's own."""
