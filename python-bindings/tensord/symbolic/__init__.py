"""Values that stand for registers while code is emitted, for the importer and the compiler."""
