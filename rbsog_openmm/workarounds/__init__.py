"""What OpenMM offers no public way to do. docs/architecture.md lists what each module relies on."""
