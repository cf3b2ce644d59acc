"""Keep the books and the caps of the further terms: shares, frequency caps, rebates and cancellations."""
