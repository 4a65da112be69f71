//! What a prune keeps, undoing one, and getting space back.
