C     THE FOUR FILTERS FROM FORTRAN 77. IT PRINTS THEIR FINAL MEANS.
      PROGRAM OLDONE
      INTEGER N, M, L, I, K, NCOL, IS
      PARAMETER (N = 6, M = 8)
      DOUBLE PRECISION X(N), P(N,N), S(N,2*N), E(N,M), Q(N), V(N)
      DOUBLE PRECISION Y(2), R(2)
      CHARACTER*320 WHY
      EXTERNAL RING, ENDS
      DATA R /2*0.25D0/, Q /N*0.01D0/
      DO 30 K = 1, 4
         P = 0
         S = 0
         DO 10 I = 1, N
            X(I) = I
            P(I,I) = 1
            S(I,I) = 1
   10    CONTINUE
         NCOL = N
         CALL PK_DDRAW(N, X, M, E, 7, N, S, IS, WHY)
         DO 20 L = 0, 4
            Y(1) = L + 1
            Y(2) = 2
            IF (K .EQ. 1) THEN
               CALL PK_DEKF_PREDICT(RING, RING, 0, L, N, X, P, -1, Q,
     &                              IS, WHY)
               CALL PK_DEKF_CORRECT(ENDS, ENDS, 0, L + 1, N, X, P,
     &                              2, Y, 1, R, IS, WHY)
            ELSE IF (K .EQ. 2) THEN
               CALL PK_DRRSQRTKF_PREDICT(RING, RING, 0, L, N, X, 2*N,
     &                              S, NCOL, N, -1, Q, IS, WHY)
               CALL PK_DRRSQRTKF_CORRECT(ENDS, ENDS, 0, L + 1, N, X,
     &                         2*N, S, NCOL, N, 2, Y, 1, R, IS, WHY)
            ELSE IF (K .EQ. 3) THEN
               CALL PK_DENKF_PREDICT(RING, L, N, M, E, 7, -1, Q,
     &                              IS, WHY)
               CALL PK_DENKF_CORRECT(ENDS, L + 1, N, M, E, 7,
     &                              2, Y, 1, R, IS, WHY)
            ELSE
               CALL PK_DRRSQRTENKF_PREDICT(RING, L, N, M, E, 3, 7,
     &                              -1, Q, IS, WHY)
               CALL PK_DRRSQRTENKF_CORRECT(ENDS, L + 1, N, M, E, 3, 7,
     &                              2, Y, 1, R, IS, WHY)
            END IF
   20    CONTINUE
         IF (K .GT. 2) CALL PK_DMOMENTS(N, M, E, X, V, IS, WHY)
         PRINT '(6ES25.16)', X
   30 CONTINUE
      END
