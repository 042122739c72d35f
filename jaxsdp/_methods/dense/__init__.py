"""What the methods on dense points share: scaling, lifted points, certificates and derivatives."""
