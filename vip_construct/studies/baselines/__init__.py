"""The PCA that ConStruct is compared with: VIP's own, and a quick one for reports."""
