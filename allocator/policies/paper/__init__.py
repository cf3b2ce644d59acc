"""The paper's four policies, and the programs and theorems that they rest on."""
