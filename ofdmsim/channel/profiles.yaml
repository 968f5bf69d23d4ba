# Standard delay profiles. `delays_scaled` are multiples of channel.delay_spread_ns.
# `k_factors_db` and `direct_dopplers` are those of the first paths; the rest have no direct ray.
flat:
  title: One path
  delays_ns: [0]
  powers_db: [0]
gsm_tu6:
  title: GSM typical urban, six paths
  delays_ns: [0, 200, 500, 1600, 2300, 5000]
  powers_db: [-7.219, -4.219, -6.219, -10.219, -12.219, -14.219]
urban4:
  title: Four-path urban profile
  delays_ns: [0, 1000, 2000, 3000]
  powers_db: [0, -1, -3, -9]
itu_ped_a:
  title: ITU pedestrian A
  delays_ns: [0, 110, 190, 410]
  powers_db: [0, -9.7, -19.2, -22.8]
itu_ped_b:
  title: ITU pedestrian B
  delays_ns: [0, 200, 800, 1200, 2300, 3700]
  powers_db: [0, -0.9, -4.9, -8, -7.8, -23.9]
itu_veh_a:
  title: ITU vehicular A
  delays_ns: [0, 310, 710, 1090, 1730, 2510]
  powers_db: [0, -1, -9, -10, -15, -20]
itu_veh_b:
  title: ITU vehicular B
  delays_ns: [0, 300, 8900, 12900, 17100, 20000]
  powers_db: [-2.5, 0, -12.8, -10, -25.2, -16]
epa:
  title: 3GPP TS 36.104 extended pedestrian A
  delays_ns: [0, 30, 70, 90, 110, 190, 410]
  powers_db: [0, -1, -2, -3, -8, -17.2, -20.8]
eva:
  title: 3GPP TS 36.104 extended vehicular A
  delays_ns: [0, 30, 150, 310, 370, 710, 1090, 1730, 2510]
  powers_db: [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]
etu:
  title: 3GPP TS 36.104 extended typical urban
  delays_ns: [0, 50, 120, 200, 230, 500, 1600, 2300, 5000]
  powers_db: [-1, -1, -1, 0, 0, 0, -3, -5, -7]
tdl_a: &tdl_a
  title: 3GPP TR 38.901 TDL-A
  delays_scaled: [0, 0.3819, 0.4025, 0.5868, 0.4610, 0.5375, 0.6708, 0.5750, 0.7618, 1.5375,
    1.8978, 2.2242, 2.1718, 2.4942, 2.5119, 3.0582, 4.0810, 4.4579, 4.5695, 4.7966, 5.0066,
    5.3043, 9.6586]
  powers_db: [-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2,
    -10.8, -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7]
tdl_b: &tdl_b
  title: 3GPP TR 38.901 TDL-B
  delays_scaled: [0, 0.1072, 0.2155, 0.2095, 0.2870, 0.2986, 0.3752, 0.5055, 0.3681, 0.3697,
    0.5700, 0.5283, 1.1021, 1.2756, 1.5474, 1.7842, 2.0169, 2.8294, 3.0219, 3.6187, 4.1067,
    4.2790, 4.7834]
  powers_db: [0, -2.2, -4, -3.2, -9.8, -1.2, -3.4, -5.2, -7.6, -3, -8.9, -9, -4.8, -5.7, -7.5,
    -1.9, -7.6, -12.2, -9.8, -11.4, -14.9, -9.2, -11.3]
tdl_c: &tdl_c
  title: 3GPP TR 38.901 TDL-C
  delays_scaled: [0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.6560, 0.6584, 0.7935,
    0.8213, 0.9336, 1.2285, 1.3083, 2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065,
    6.6374, 7.0427, 8.6523]
  powers_db: [-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8,
    -8.7, -13.2, -13.9, -13.9, -15.8, -17.1, -16, -15.7, -21.6, -22.8]
tdl_d: &tdl_d  # the first path joins a direct ray of -0.2 dB and a scattered one of -13.5 dB
  title: 3GPP TR 38.901 TDL-D, line of sight
  delays_scaled: [0, 0.035, 0.612, 1.363, 1.405, 1.804, 2.596, 1.775, 4.042, 7.937, 9.424, 9.708,
    12.525]
  powers_db: [-0.00147, -18.8, -21, -22.8, -17.9, -20.1, -21.9, -22.9, -27.8, -23.6, -24.8, -30,
    -27.7]
  k_factors_db: [13.3]
  direct_dopplers: [0.7]
tdl_e: &tdl_e  # likewise, of -0.03 dB and -22.03 dB
  title: 3GPP TR 38.901 TDL-E, line of sight
  delays_scaled: [0, 0.5133, 0.544, 0.563, 0.544, 0.7112, 1.9092, 1.9293, 1.9589, 2.6426, 3.7136,
    5.4524, 12.0034, 20.6519]
  powers_db: [-0.00268, -15.8, -18.1, -19.8, -22.9, -22.4, -18.6, -20.8, -22.6, -22.3, -25.6,
    -20.2, -29.8, -29.2]
  k_factors_db: [22]
  direct_dopplers: [0.7]
tdla30:
  title: 3GPP TS 38.104 TDLA30
  delays_ns: [0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290]
  powers_db: [-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2]
tdlb100:
  title: 3GPP TS 38.104 TDLB100
  delays_ns: [0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480]
  powers_db: [0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1]
tdlc300:
  title: 3GPP TS 38.104 TDLC300
  delays_ns: [0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595]
  powers_db: [-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16]
# The clusters of a CDL model are the paths of its TDL model. Their angles are in clusters.yaml.
cdl_a: {<<: *tdl_a, title: 3GPP TR 38.901 CDL-A, clustered: true}
cdl_b: {<<: *tdl_b, title: 3GPP TR 38.901 CDL-B, clustered: true}
cdl_c: {<<: *tdl_c, title: 3GPP TR 38.901 CDL-C, clustered: true}
cdl_d: {<<: *tdl_d, title: "3GPP TR 38.901 CDL-D, line of sight", clustered: true}
cdl_e:  # its last delay is not that of TDL-E
  <<: *tdl_e
  title: 3GPP TR 38.901 CDL-E, line of sight
  clustered: true
  delays_scaled: [0, 0.5133, 0.544, 0.563, 0.544, 0.7112, 1.9092, 1.9293, 1.9589, 2.6426, 3.7136,
    5.4524, 12.0034, 20.6419]
# TR 38.811, tables 6.9.2-1 to 6.9.2-4.
ntn_tdl_a:
  title: 3GPP TR 38.811 NTN-TDL-A, satellite
  delays_scaled: [0, 1.0811, 2.8416]
  powers_db: [0, -4.675, -6.482]
ntn_tdl_b:
  title: 3GPP TR 38.811 NTN-TDL-B, satellite
  delays_scaled: [0, 0.7249, 0.741, 5.7392]
  powers_db: [0, -1.973, -4.332, -11.914]
ntn_tdl_c:  # the first path joins a direct ray of -0.394 dB and a scattered one of -10.618 dB
  title: 3GPP TR 38.811 NTN-TDL-C, satellite in sight
  delays_scaled: [0, 14.8124]
  powers_db: [0, -23.373]
  k_factors_db: [10.224]
  direct_dopplers: [0.7]
ntn_tdl_d:  # likewise, of -0.284 dB and -11.991 dB
  title: 3GPP TR 38.811 NTN-TDL-D, satellite in sight
  delays_scaled: [0, 0.5596, 7.334]
  powers_db: [0, -9.887, -16.771]
  k_factors_db: [11.707]
  direct_dopplers: [0.7]
# M. Kahn's models of channels between vehicles, for IEEE 802.11p.
v2v_rural_los:
  title: Between vehicles, rural, line of sight
  delays_ns: [0, 83, 183]
  powers_db: [0, -14, -17]
  dopplers_hz: [0, 492, -295]
  doppler_spectra: [line, half_jakes, half_jakes]
v2v_urban_approaching:
  title: Between vehicles, urban, approaching in line of sight
  delays_ns: [0, 117, 183, 333]
  powers_db: [0, -8, -10, -15]
  dopplers_hz: [0, 236, -157, 492]
  doppler_spectra: &v2v [line, half_jakes, half_jakes, half_jakes]
v2v_crossing_nlos:
  title: Between vehicles, at a crossing, out of sight
  delays_ns: [0, 267, 400, 533]
  powers_db: [0, -3, -5, -10]
  dopplers_hz: [0, 295, -98, 591]
  doppler_spectra: *v2v
v2v_highway_los:
  title: Between vehicles, highway, line of sight
  delays_ns: [0, 100, 167, 500]
  powers_db: [0, -10, -15, -20]
  dopplers_hz: [0, 689, -492, 886]
  doppler_spectra: *v2v
v2v_highway_nlos:
  title: Between vehicles, highway, out of sight
  delays_ns: [0, 200, 433, 700]
  powers_db: [0, -2, -5, -7]
  dopplers_hz: [0, 689, -492, 886]
  doppler_spectra: *v2v
