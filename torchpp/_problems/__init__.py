"""Problems as users state them, and the tasks that methods work on."""
